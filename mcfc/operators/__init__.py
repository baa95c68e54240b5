"""Operators on whole forms. They take FEniCSx's forms as well as ours."""
