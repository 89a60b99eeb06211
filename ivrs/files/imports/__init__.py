"""Files into the inputs of actions. Each import is all or nothing, and lists every bad row.

Each takes the gateway, an actor, the file's bytes and `Options`, runs its own transaction, and
returns a `Report` or raises a `Refusal`.
"""

from ivrs.files.imports.allocations import import_allocations
from ivrs.files.imports.kits import import_kits
from ivrs.files.imports.lists import import_list
from ivrs.files.imports.people import import_users
from ivrs.files.imports.procedure import Importer, NewPin, Options, Report
from ivrs.files.imports.sites import import_sites

__all__ = [
    "Importer",
    "NewPin",
    "Options",
    "Report",
    "import_allocations",
    "import_kits",
    "import_list",
    "import_sites",
    "import_users",
]
