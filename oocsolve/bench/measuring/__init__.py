"""Take the measurements: the read speed of the storage, and each trial in a new process with a cold page cache."""
