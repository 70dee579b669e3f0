"""Tables and matrices as blocks of rows for a regression, with their levels numbered."""
