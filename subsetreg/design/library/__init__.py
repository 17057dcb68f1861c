"""The functions and operators of formulas, by kind. Arguments have R's names and order."""
