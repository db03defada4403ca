sweep = None
