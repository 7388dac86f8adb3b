"""Any prior with any data, by steps that take the two in turn."""
