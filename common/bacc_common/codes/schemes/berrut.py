"""The BACC paper's scheme: Berrut's rational interpolant for both encoding and decoding."""

from bacc_common.codes.barycentric import berrut_basis
from bacc_common.codes.schemes.curve import CurveScheme


class Berrut(CurveScheme):
    """Berrut approximated coded computing, which decodes from any number of replies."""

    name = "berrut"
    basis = staticmethod(berrut_basis)
