"""The public names. This one list serves type checkers, `__all__` and loading on first use."""

from .inputs.case import read_case as read_case
from .inputs.problems import InputError as InputError
from .inputs.reading import Inputs as Inputs
from .inputs.reading import read_inputs as read_inputs
from .model import FullModel as FullModel
from .model import SimplifiedModel as SimplifiedModel
from .outputs.calibration.table import calibrate as calibrate
from .outputs.summarise import indicators as indicators
from .prepare.transformer import Prepare as Prepare
from .storage import load_fit as load_fit
from .storage import save_fit as save_fit
