"""A first dataset file, worked out from an owner's rows. No server runs this, and no analyst."""

from data_service.ingest.drafting.drafts import draft

__all__ = ["draft"]
