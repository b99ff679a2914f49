def keep_old_paths() -> None:
    """x"""
