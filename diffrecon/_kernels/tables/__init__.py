"""What a geometry and a grid reduce to, and all that a kernel gets to know of them."""
