export_project = None
