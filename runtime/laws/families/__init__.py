"""The named laws."""
