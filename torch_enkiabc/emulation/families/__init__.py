"""The families of fits, and the parts that they share."""
