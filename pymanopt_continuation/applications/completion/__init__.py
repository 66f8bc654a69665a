"""Low-rank matrix completion."""

__all__: list[str] = []
