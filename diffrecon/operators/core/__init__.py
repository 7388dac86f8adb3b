"""The interface of an operator, and what all operators share."""
