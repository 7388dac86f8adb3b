"""The formats that diffrecon defines."""
