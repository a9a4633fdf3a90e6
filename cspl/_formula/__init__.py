"""From a formula and a frame to the rows and terms that the design reads."""

from cspl._formula.encoder import Encoder, encode
from cspl._formula.evaluation import Extras
from cspl._formula.formula import Formula
from cspl._formula.frame import Frame, as_frame
from cspl._formula.parser import parse
from cspl._formula.scanning import Scan, scan

__all__ = ["Encoder", "Extras", "Formula", "Frame", "Scan", "as_frame", "encode", "parse", "scan"]
