-- How text becomes a cell of each type. Whatever does not fit is NULL: nothing here can raise.

CREATE TEMP MACRO trimmed(raw) AS trim(raw, ' ' || chr(9) || chr(10) || chr(13) || chr(160));

CREATE TEMP MACRO present(cell, missing) AS
    CASE WHEN cell <> '' AND NOT list_contains(missing, cell) THEN cell END;

CREATE TEMP MACRO is_nan(cell) AS lower(cell) IN ('nan', '-nan', '+nan');

CREATE TEMP MACRO not_nan(value) AS CASE WHEN NOT isnan(value) THEN value END;

-- A plain cast would read 1_0 as 10.
CREATE TEMP MACRO read_number(cell) AS
    CASE WHEN NOT contains(cell, '_') THEN not_nan(TRY_CAST(cell AS DOUBLE)) END;

-- A plain cast would round 3.5 to 4, and read 0x10 as 16.
CREATE TEMP MACRO read_integer(cell) AS
    CASE WHEN read_number(cell) = floor(read_number(cell)) THEN TRY_CAST(cell AS BIGINT) END;

CREATE TEMP MACRO read_boolean(cell) AS
    CASE
        WHEN lower(cell) IN ('true', 't', 'yes', 'y', '1', '1.0') THEN true
        WHEN lower(cell) IN ('false', 'f', 'no', 'n', '0', '0.0') THEN false
    END;

CREATE TEMP MACRO in_calendar(moment) AS
    CASE
        WHEN moment BETWEEN TIMESTAMP '0001-01-01' AND TIMESTAMP '9999-12-31 23:59:59.999999'
        THEN moment
    END;

-- The year must come first and whole: a plain cast would read 03/04/20 as the year 3.
CREATE TEMP MACRO year_first(cell) AS CASE WHEN regexp_matches(cell, '^\d{4}[-/]') THEN cell END;

CREATE TEMP MACRO read_timestamp(cell) AS
    in_calendar(TRY_CAST(TRY_CAST(year_first(cell) AS TIMESTAMPTZ) AS TIMESTAMP));

CREATE TEMP MACRO read_date(cell) AS in_calendar(TRY_CAST(year_first(cell) AS DATE));

CREATE TEMP MACRO read_text(cell) AS cell;

CREATE TEMP MACRO read_category(cell) AS cell;
