"""Where bytes live: local files, folders, zip archives and remote stores."""
