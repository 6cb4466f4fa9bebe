"""The money between the supplier and others: customers' bills and payouts, and the invoices that it receives."""
