package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"
)

const (
	// FormatKey holds the number of the store's format.
	FormatKey = "format"
	// Restoring is the value of FormatKey until a restore has finished.
	Restoring = "restoring"
)

// migrations[i] turns format i+1 into format i+2. Each must be safe to run again, and by two servers at once.
var migrations []func(context.Context, Store) error

// Format returns the number of the format that this version writes.
func Format() int { return len(migrations) + 1 }

// CheckFormat returns why this version cannot open a store with this value under [FormatKey], or nil.
func CheckFormat(value string) error {
	_, err := parseFormat(value)
	return err
}

// parseFormat returns the number of a format that this version can open.
func parseFormat(value string) (int, error) {
	if value == Restoring {
		return 0, errors.New("a restore into this store did not finish; run it again")
	}
	format, err := strconv.Atoi(value)
	if err != nil || format < 1 || format > Format() {
		return 0, fmt.Errorf("the store has format %.16q, and this version of Vouchsafe reads up to %d; "+
			"run a newer one", value, Format())
	}
	return format, nil
}

// Prepare marks an empty store with the current format, migrates an older one,
// and refuses a newer one without touching it.
func Prepare(ctx context.Context, s Store) error {
	for {
		item, err := s.Get(ctx, FormatKey)
		if err != nil {
			return err
		}
		next := Format()
		if item.Revision != 0 {
			format, err := parseFormat(string(item.Value))
			if err != nil {
				return err
			}
			if format == Format() {
				return nil
			}
			if err := migrations[format-1](ctx, s); err != nil {
				return fmt.Errorf("migrating the store from format %d: %w", format, err)
			}
			next = format + 1
		}
		_, err = s.Commit(ctx, Txn{
			If:   map[string]int64{FormatKey: item.Revision},
			Then: []Op{{Key: FormatKey, Value: []byte(strconv.Itoa(next))}},
		})
		// A conflict means that another server has marked the store first.
		if err != nil && !errors.Is(err, ErrConflict) {
			return err
		}
	}
}
