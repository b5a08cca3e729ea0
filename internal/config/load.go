package config

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
)

// flagKeys maps each flag to the key that it sets. VOUCHSAFE_<FLAG> sets it too.
var flagKeys = map[string]string{
	"listen":     "server.bind_address",
	"data":       "server.data_dir",
	"plaintext":  "server.plaintext",
	"dev":        "server.dev",
	"offline":    "attestation.offline",
	"collateral": "attestation.collateral",
	"verify-at":  "attestation.verify_at",
}

// Load returns the defaults, overlaid with the file (if path or
// VOUCHSAFE_CONFIG names one), the environment, and the flags that were given.
func Load(path string, getenv func(string) string, flags map[string][]string) (*Config, error) {
	c := Default()
	if path == "" {
		path = getenv("VOUCHSAFE_CONFIG")
	}
	if path != "" {
		if err := c.applyFile(path); err != nil {
			return nil, err
		}
	}
	if err := c.applyEnvironment(getenv); err != nil {
		return nil, err
	}
	if err := c.applyFlags(flags); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Config) applyEnvironment(getenv func(string) string) error {
	settings := c.settings()
	byVariable := map[string]reflect.Value{}
	for key, field := range settings {
		byVariable[variableName(key)] = field
	}
	for flag, key := range flagKeys {
		byVariable[variableName(flag)] = settings[key]
	}
	// Two variables can set the same key. Sorting makes the same one win each time.
	for _, name := range slices.Sorted(maps.Keys(byVariable)) {
		text := getenv(name)
		if text == "" {
			continue
		}
		field := byVariable[name]
		values := []string{text}
		if field.Kind() == reflect.Slice {
			values = strings.Split(text, ",")
		}
		if err := setField(field, values); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// variableName returns the environment variable for a key or a flag.
func variableName(name string) string {
	return "VOUCHSAFE_" + strings.ToUpper(strings.NewReplacer(".", "_", "-", "_").Replace(name))
}

func (c *Config) applyFlags(flags map[string][]string) error {
	settings := c.settings()
	for flag, values := range flags {
		key, isSetting := flagKeys[flag]
		if !isSetting {
			continue
		}
		if err := setField(settings[key], values); err != nil {
			return fmt.Errorf("--%s: %w", flag, err)
		}
	}
	return nil
}

// settings returns, by key, the fields that a variable or a flag can set.
func (c *Config) settings() map[string]reflect.Value {
	settings := map[string]reflect.Value{}
	addSettings(settings, "", reflect.ValueOf(c).Elem())
	return settings
}

func addSettings(settings map[string]reflect.Value, prefix string, table reflect.Value) {
	for field, value := range table.Fields() {
		key := prefix + field.Tag.Get("toml")
		switch value.Interface().(type) {
		case string, bool, int, []string, time.Time, Duration:
			settings[key] = value
		default:
			if value.Kind() == reflect.Struct {
				addSettings(settings, key+".", value)
			}
		}
	}
}

// setField sets a list to all of the values, and any other field to the last one.
func setField(field reflect.Value, values []string) error {
	text := values[len(values)-1]
	switch target := field.Addr().Interface().(type) {
	case *string:
		*target = text
	case *[]string:
		*target = values
	case *bool:
		parsed, err := strconv.ParseBool(text)
		if err != nil {
			return fmt.Errorf("%q is not true or false", text)
		}
		*target = parsed
	case *int:
		parsed, err := strconv.Atoi(text)
		if err != nil {
			return fmt.Errorf("%q is not a whole number", text)
		}
		*target = parsed
	case *Duration:
		return target.UnmarshalText([]byte(text))
	case *time.Time:
		parsed, err := ParseTime(text)
		if err != nil {
			return err
		}
		*target = parsed
	}
	return nil
}
