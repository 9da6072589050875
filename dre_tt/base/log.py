"""The logger "dre_tt", which tells which route a solve takes and why it leaves one. It is silent by default."""

import logging

log = logging.getLogger("dre_tt")
log.addHandler(logging.NullHandler())
