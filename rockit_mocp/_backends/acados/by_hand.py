description_for_users = None
