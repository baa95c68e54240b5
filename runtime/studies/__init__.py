"""Comparing devices: measurements, reports that merge, and plots."""

from mcfc.runtime.studies.measurements import Measurement
from mcfc.runtime.studies.measuring import compare
from mcfc.runtime.studies.reports import Report

__all__ = ["Measurement", "Report", "compare"]
