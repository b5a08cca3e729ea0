package config

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// A Duration is written as "5m", or as a number of seconds. It is never zero unless left out.
type Duration struct{ time.Duration }

// UnmarshalText reads either form.
func (d *Duration) UnmarshalText(text []byte) error {
	given := strings.TrimSpace(string(text))
	if _, err := strconv.ParseUint(given, 10, 32); err == nil {
		given += "s"
	}
	parsed, err := time.ParseDuration(given)
	if err != nil || parsed <= 0 {
		return fmt.Errorf(`%.40q is not a time above zero, such as "90s", "5m" or "720h"`, text)
	}
	d.Duration = parsed
	return nil
}

// ParseTime reads a time in RFC 3339, or a date, which means its start in UTC.
func ParseTime(text string) (time.Time, error) {
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("%q is not a time such as 2026-03-01T12:00:00Z, or a date", text)
}
