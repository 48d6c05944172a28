"""Reading tables as laboratories save them."""
