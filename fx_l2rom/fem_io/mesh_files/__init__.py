"""Gmsh and XDMF files as plain arrays, read and checked on one rank."""
