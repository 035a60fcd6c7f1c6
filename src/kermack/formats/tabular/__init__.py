"""Tables as agencies publish them: from bytes to cells, and from cells to series over time."""
