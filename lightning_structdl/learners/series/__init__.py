"""The series and the linear model as candidates of a stack."""
