-- On the caller's own connection.

-- name: statement_timeout
SELECT setting, date_part('epoch', setting::interval) FROM current_setting('statement_timeout') setting

-- name: set_statement_timeout
SELECT set_config('statement_timeout', $1, true)
