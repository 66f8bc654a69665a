"""The Karcher mean of positive definite matrices."""

__all__: list[str] = []
