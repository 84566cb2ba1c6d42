"""Tables and coefficient arrays, as users save them."""
