"""Markets of products, regions and periods."""
