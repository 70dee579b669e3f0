"""Choose the methods and the paging of a solve from what each method declares."""
