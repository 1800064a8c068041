"""The files of Stata, SPSS and SAS, whose columns have value labels and display formats."""
