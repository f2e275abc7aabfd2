def deploy() -> bool:
    return True
