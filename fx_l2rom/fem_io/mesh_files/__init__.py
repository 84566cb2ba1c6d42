"""Mesh files as plain arrays, read and checked on one rank."""
