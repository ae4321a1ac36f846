"""A plant as Modelica text."""
