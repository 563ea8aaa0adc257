"""One file for each way of storing images. None knows another: `lookup` chooses among them."""
