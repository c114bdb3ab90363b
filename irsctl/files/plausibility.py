"""Moved to irsctl.model.cautions."""

from irsctl.model.cautions import absurd_snr, mean_snr_db

snr_warning = absurd_snr
__all__ = ["mean_snr_db", "snr_warning"]
