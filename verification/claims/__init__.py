"""One file a claim; `verification.ledger` describes the form."""
