"""Formula and data frame to arrays: response, model matrices, factors and one row mask."""

from sparseglmm.design.build import Design, Response, build_design
from sparseglmm.design.factors import Factor, code_factor, is_nested
from sparseglmm.design.frames import as_frame
from sparseglmm.design.matrix import ModelMatrix
from sparseglmm.design.response import CodedResponse, code_response, code_response_array
from sparseglmm.design.spec import DesignSpec, NewDesign, RandomTerm

__all__ = [
    "CodedResponse",
    "Design",
    "DesignSpec",
    "Factor",
    "ModelMatrix",
    "NewDesign",
    "RandomTerm",
    "Response",
    "as_frame",
    "build_design",
    "code_factor",
    "code_response",
    "code_response_array",
    "is_nested",
]
