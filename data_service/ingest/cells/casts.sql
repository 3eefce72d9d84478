-- DuckDB macros that convert a cell to a value of each type. A cell that does not fit becomes NULL,
-- and no cell can make a macro fail. DuckDB repeats a macro's argument wherever the macro uses it,
-- so casts.py computes costly arguments in separate SELECTs instead of nesting the calls.

-- Text

-- The text in Unicode's composed form, with no-break spaces made plain and the ends trimmed.
CREATE TEMP MACRO tidied(raw) AS
    CASE
        WHEN regexp_full_match(raw, '[!-~](?:[ -~]*[!-~])?') THEN raw
        ELSE regexp_replace(
            regexp_replace(nfc_normalize(raw), '[\x{a0}\x{202f}]', ' ', 'g'),
            '^[\s\pZ\x00\x{200b}\x{feff}]+|[\s\pZ\x00\x{200b}\x{feff}]+$', '', 'g')
    END;

-- Gives one result for spellings that differ only in case, width, apostrophes or final periods.
CREATE TEMP MACRO loosened(cell, wide, narrow) AS rtrim(lower(translate(cell, wide, narrow)), '.');

CREATE TEMP MACRO is_nan(cell) AS lower(cell) IN ('nan', '-nan', '+nan');

CREATE TEMP MACRO read_boolean(cell) AS
    CASE
        WHEN lower(cell) IN ('true', 't', 'yes', 'y', '1', '1.0', 'wahr', 'ja', 'vrai', 'oui')
        THEN true
        WHEN lower(cell) IN ('false', 'f', 'no', 'n', '0', '0.0', 'falsch', 'nein', 'faux', 'non')
        THEN false
    END;

-- Numbers

CREATE TEMP MACRO not_nan(value) AS CASE WHEN NOT isnan(value) THEN value END;

CREATE TEMP MACRO whole(value) AS CASE WHEN value = floor(value) THEN TRY_CAST(value AS BIGINT) END;

-- The number without its currency sign or unit. Both (12) and 12- become -12.
CREATE TEMP MACRO bare_number(cell, units) AS
    CASE
        WHEN regexp_full_match(cell, '-?[\d.,]+') THEN cell
        ELSE regexp_replace(
            regexp_replace(
                translate(
                    regexp_replace(cell, units, '\1\2'),
                    '０１２３４５６７８９．，－−–’' || chr(8201), '0123456789.,---'' '),
                '^([-+(]?) *(?:\p{Sc} *([-(]?[\d.,].*)|(.*\d) *\p{Sc}(\)?))$', '\1\2\3\4'),
            '^\( *([\d.,][\d.,'' ]*?) *\)$|^([\d.,][\d.,'' ]*)-$', '-\1\2')
    END;

-- The number without spaces or apostrophes between its thousands.
CREATE TEMP MACRO ungrouped(cell) AS
    CASE
        WHEN regexp_full_match(cell, '[-+]?\d{1,3}(?:[ '']\d{3})+(?:[.,]\d+)?')
        THEN translate(cell, ' ''', '')
        ELSE cell
    END;

-- A cell's evidence about the decimal mark. conventions.py names the codes 1 to 5. 0 is a number
-- that gives no evidence, and -1 is not a number. `point_evidence` is the code for one like 1.234.
CREATE TEMP MACRO number_evidence(cell, is_integer, point_evidence) AS
    CASE
        WHEN regexp_full_match(cell, '(?i)[-+]?(?:\d+\.?|(?:\d+\.?\d*|\.\d+)e[-+]?\d+|inf|infinity)')
        THEN 0
        WHEN regexp_full_match(cell, '[-+]?[1-9]\d{0,2}\.\d{3}') THEN point_evidence
        WHEN regexp_full_match(cell, '[-+]?\d*\.\d+') THEN 1
        WHEN regexp_full_match(cell, '[-+]?[1-9]\d{0,2},\d{3}')
        THEN CASE WHEN is_integer AND NOT suffix(cell, '000') THEN 4 ELSE 3 END
        WHEN regexp_full_match(
            cell, '[-+]?[1-9](?:\d{0,2}(?:,\d{3})+|\d?(?:,\d\d)+,\d{3})(?:\.\d+)?')
        THEN 1
        WHEN regexp_full_match(
            cell, '[-+]?(?:\d*,\d+(?:[eE][-+]?\d+)?|[1-9]\d{0,2}(?:\.\d{3})+(?:,\d+)?)')
        THEN 2
        WHEN cell IS NOT NULL THEN -1
    END;

-- The number with a decimal point and no thousands separators. `choice` is 1 if ambiguous cells
-- have a decimal point, and 2 for a comma. If the owner has `given` that choice, a cell with the
-- other mark is unreadable.
CREATE TEMP MACRO plain_number(cell, evidence, choice, given) AS
    CASE
        WHEN evidence = 0 THEN cell
        WHEN evidence < 0 OR (given AND evidence = 3 - choice) THEN NULL
        WHEN evidence = 1 OR (evidence > 2 AND choice = 1) THEN replace(cell, ',', '')
        ELSE replace(replace(cell, '.', ''), ',', '.')
    END;

CREATE TEMP MACRO read_number(plain) AS TRY_CAST(plain AS DOUBLE);

-- A plain cast would round 3.5 to 4, and one through a float would lose the last digits.
CREATE TEMP MACRO read_integer(plain) AS
    CASE WHEN read_number(plain) = floor(read_number(plain)) THEN TRY_CAST(plain AS BIGINT) END;

-- Dates and timestamps

CREATE TEMP MACRO in_calendar(moment) AS
    CASE
        WHEN moment BETWEEN TIMESTAMP '0001-01-01' AND TIMESTAMP '9999-12-31 23:59:59.999999'
        THEN moment
    END;

-- NULL for a cell in ISO format, which needs only a cast. Any other is returned in lowercase,
-- without its weekday, for the macros below to parse.
CREATE TEMP MACRO unusual(cell) AS
    CASE
        WHEN NOT regexp_full_match(cell, '\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d:\d\d(?:\.\d+)?)?')
        THEN regexp_replace(
            regexp_replace(lower(cell), '^(\d{8})t?(\d\d)(\d\d)(\d\d)', '\1 \2:\3:\4'),
            '^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+', '')
    END;

-- The date part of a cell as words with spaces between, such as '31 jan 2024' or '3 4 20'.
CREATE TEMP MACRO day_words(cell) AS
    trim(regexp_replace(
        regexp_replace(
            regexp_replace(
                replace(regexp_replace(cell, '(?:[t ]|, | at )\d\d?:\d\d.*', ''), 'sept ', 'sep '),
                '^(\d{4})(\d\d)(\d\d)$|^(\d\d?)([a-z]{3})(\d{4}|\d\d)$', '\1\4 \2\5 \3\6'),
            '(\d)(?:st|nd|rd|th)\b', '\1'),
        '[-/., 年月日]+', ' ', 'g'));

-- A date's evidence about the order: 0 is none, 1 is day first, 2 is month first, 3 is ambiguous.
-- 25/04/20 is ambiguous, because it could also start with its year.
CREATE TEMP MACRO date_evidence(words) AS
    CASE
        WHEN NOT regexp_full_match(words, '(?:0?[1-9]|[1-9]\d) (?:0?[1-9]|[1-3]\d) (?:\d\d){1,2}')
        THEN 0
        WHEN regexp_full_match(words, '(?:0?\d|1[0-2]) (?:1[3-9]|2\d|3[01]) \d+') THEN 2
        WHEN NOT regexp_full_match(words, '\d+ (?:0?\d|1[0-2]) \d+') THEN 0
        WHEN regexp_matches(words, ' \d\d$') THEN 3
        WHEN regexp_matches(words, '^(?:1[3-9]|[2-9]\d) ') THEN 1
        WHEN ltrim(split_part(words, ' ', 1), '0') = ltrim(split_part(words, ' ', 2), '0') THEN 0
        WHEN words IS NOT NULL THEN 3
    END;

-- The year that ends in these two digits, among the 100 years from `first_year`.
CREATE TEMP MACRO full_year(digits, first_year) AS
    CAST(first_year + (TRY_CAST(digits AS INTEGER) - first_year % 100 + 100) % 100 AS VARCHAR);

CREATE TEMP MACRO with_century(words, first_year, year_first) AS
    CASE
        WHEN NOT regexp_full_match(words, '(?:\d\d?|[a-z]+) \w+ \d\d') THEN words
        WHEN year_first THEN full_year(split_part(words, ' ', 1), first_year) || words[3:]
        ELSE words[:-3] || full_year(words[-2:], first_year)
    END;

-- The date, at midnight. `choice` is 1 for day first and 2 for month first, as in plain_number.
CREATE TEMP MACRO read_day(words, evidence, choice, given) AS
    CASE
        WHEN regexp_full_match(words, '\d{4} \w+ \d\d?')
        THEN try_strptime(words, ['%Y %m %d', '%Y %b %d', '%Y %B %d'])
        WHEN NOT regexp_full_match(words, '\w+ \w+ \d{4}') OR (given AND evidence = 3 - choice)
        THEN NULL
        WHEN regexp_matches(words, '[a-z]')
        THEN try_strptime(words, ['%d %b %Y', '%d %B %Y', '%b %d %Y', '%B %d %Y'])
        WHEN evidence = 2 OR (evidence = 3 AND choice = 2) THEN try_strptime(words, '%m %d %Y')
        ELSE try_strptime(words, '%d %m %Y')
    END;

CREATE TEMP MACRO clock_parts(cell) AS
    regexp_extract(
        cell,
        '^[^:]*[t ](\d\d?):([0-5]\d)(?::([0-5]\d)(?:[.,](\d+))?)? ?(?:([ap])\.?m\.?)? ?'
        || '(?:z|utc|gmt)?(?:([-+])([01]?\d):?([0-5]\d)?)?$',
        ['h', 'm', 's', 'fraction', 'half', 'side', 'zone_h', 'zone_m']);

CREATE TEMP MACRO counted(digits) AS coalesce(TRY_CAST(digits AS BIGINT), 0);

-- The interval to add to the date to get the time in UTC. `part` comes from clock_parts.
CREATE TEMP MACRO read_clock(cell, part) AS
    CASE
        WHEN NOT contains(cell, ':') THEN to_microseconds(0)
        WHEN part.h <> '' AND counted(part.h) <= CASE WHEN part.half = '' THEN 23 ELSE 12 END
        THEN to_microseconds(counted(rpad(part.fraction, 6, '0')) + 1000000 * (
            3600 * CASE part.half
                WHEN '' THEN counted(part.h)
                WHEN 'a' THEN counted(part.h) % 12
                ELSE counted(part.h) % 12 + 12
            END
            + 60 * counted(part.m) + counted(part.s)
            - CASE part.side WHEN '-' THEN -60 ELSE 60 END
                * (60 * counted(part.zone_h) + counted(part.zone_m))))
    END;

-- A serial date, which counts units of `unit` milliseconds from `origin`. It is rounded to the
-- millisecond, as spreadsheets do: 0.6041666667 of a day is exactly 14:30.
CREATE TEMP MACRO read_serial(cell, origin, unit) AS
    CASE
        WHEN regexp_full_match(cell, '-?\d{1,11}(?:[.,]\d+)?')
        THEN try(origin + to_milliseconds(round(TRY_CAST(replace(cell, ',', '.') AS DOUBLE) * unit)))
    END;
