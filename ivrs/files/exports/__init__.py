"""What can be downloaded, by whom, and in which formats. Every download is audited."""

from ivrs.files.exports.download import EXPORTS, FORMATS, Download, Offer, export, offers, suffix_of

__all__ = ["EXPORTS", "FORMATS", "Download", "Offer", "export", "offers", "suffix_of"]
