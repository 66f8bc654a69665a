"""Nonsmooth terms, constraints, and the path that sharpens them."""
