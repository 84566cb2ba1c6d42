"""Eclipse decks, and files of their keywords.

OPM's parser is under the GPL and wants a complete, consistent deck, which a file of one keyword is
not. Equinor's resfo reads the simulator's output, not its input. So the little that sets a
permeability is parsed here.
"""
