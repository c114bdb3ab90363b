"""Channel, design, table and settings files, read as people really save them."""
