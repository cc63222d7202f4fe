package pack

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/textar"
)

// Freshness holds the user's words for the fields of a bundle's first line.
// Each may be empty.
type Freshness struct {
	Date            string // a time, or "now"
	SourceDateEpoch string // seconds since 1970; Date beats it
	Expires         string // a time, or a duration from the date or else from now
	Audience        string
}

// Control works out the first line, and warns of values that the agent will
// hold against the bundle or its successors.
func (f Freshness) Control(now time.Time) (c textar.Control, warnings []string, err error) {
	now = now.UTC().Truncate(time.Second)
	c.Audience = f.Audience
	switch {
	case f.Date == "now":
		c.CreationDate = now
	case f.Date != "":
		if c.CreationDate, err = parseTime(f.Date); err != nil {
			return c, nil, errors.New("--date: not a time; write now, 2030-01-31 or 2030-01-31T12:00:00Z")
		}
	case f.SourceDateEpoch != "":
		const year10000 = 253402300800
		seconds, err := strconv.ParseInt(f.SourceDateEpoch, 10, 64)
		if err != nil || seconds < 0 || seconds >= year10000 {
			return c, nil, errors.New("SOURCE_DATE_EPOCH is not a count of seconds since 1970; correct it, or unset it")
		}
		c.CreationDate = time.Unix(seconds, 0).UTC()
	}
	warnings = DateWarnings(c.CreationDate, now)
	if f.Expires == "" {
		return c, warnings, nil
	}
	if d, err := parseDuration(f.Expires); err == nil {
		c.Expires = cmp.Or(c.CreationDate, now).Add(d).Truncate(time.Second)
	} else if c.Expires, err = parseTime(f.Expires); err != nil {
		return c, nil, errors.New("--expires: not a time or a duration; write 2030-01-31, 2030-01-31T12:00:00Z, 12h or 30d")
	}
	if !c.Expires.After(now) {
		warnings = append(warnings, fmt.Sprintf("the bundle expired at %s, so the agent will refuse it", c.Expires.Format(time.RFC3339)))
	}
	return c, warnings, nil
}

// DateWarnings warns of a bundle's date that lies in the future. It allows a day,
// because today's date in the east starts before that day does in UTC.
func DateWarnings(date, now time.Time) []string {
	if !date.After(now.Add(24 * time.Hour)) {
		return nil
	}
	return []string{fmt.Sprintf("the date %s is in the future; a machine that applies this bundle will refuse every bundle dated before it", date.Format(time.DateOnly))}
}

// parseTime reads RFC 3339, or a day, which means its start in UTC.
func parseTime(s string) (time.Time, error) {
	t, err := time.Parse(time.RFC3339, s)
	if err != nil {
		t, err = time.Parse(time.DateOnly, s)
	}
	if err == nil && t.IsZero() {
		err = errors.New("the zero time stands for no time at all")
	}
	return t.UTC(), err
}

// parseDuration is [time.ParseDuration] with whole days in front, as in 1d12h.
func parseDuration(s string) (time.Duration, error) {
	if days, rest, ok := strings.Cut(s, "d"); ok {
		n, err := strconv.ParseUint(days, 10, 32)
		if err != nil {
			return 0, err
		}
		s = fmt.Sprintf("%dh%s", n*24, rest)
	}
	return time.ParseDuration(s)
}
