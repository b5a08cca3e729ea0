package config

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
)

// flagKeys maps each flag to the key that it sets. VOUCHSAFE_<FLAG> sets it too.
var flagKeys = map[string]string{
	"listen": "server.bind_address", "data": "server.data_dir", "plaintext": "server.plaintext", "dev": "server.dev",
	"offline": "attestation.offline", "collateral": "attestation.collateral", "verify-at": "attestation.verify_at",
}

// Load returns the defaults, overlaid with the file (if path or
// VOUCHSAFE_CONFIG names one), the environment, and the flags that were given.
func Load(path string, getenv func(string) string, flags map[string][]string) (*Config, error) {
	c := Default()
	if path == "" {
		path = getenv("VOUCHSAFE_CONFIG")
	}
	if path != "" {
		if err := c.readFile(path); err != nil {
			return nil, err
		}
	}
	settings := c.settings()
	variables := map[string]string{}
	for key := range settings {
		variables[variable(key)] = key
	}
	for flag, key := range flagKeys {
		variables[variable(flag)] = key
	}
	for _, name := range slices.Sorted(maps.Keys(variables)) {
		if text := getenv(name); text != "" {
			field, values := settings[variables[name]], []string{text}
			if field.Kind() == reflect.Slice {
				values = strings.Split(text, ",")
			}
			if err := set(field, values); err != nil {
				return nil, fmt.Errorf("%s: %w", name, err)
			}
		}
	}
	for flag, values := range flags {
		if key, isSetting := flagKeys[flag]; isSetting {
			if err := set(settings[key], values); err != nil {
				return nil, fmt.Errorf("--%s: %w", flag, err)
			}
		}
	}
	return c, nil
}

func variable(name string) string {
	return "VOUCHSAFE_" + strings.ToUpper(strings.NewReplacer(".", "_", "-", "_").Replace(name))
}

func (c *Config) readFile(path string) error {
	text, err := textfile.Read(path, nil)
	if err != nil {
		return err
	}
	defaultDir := c.Server.DataDir
	c.Server.DataDir = "" // the default is relative to the working folder, not to the file
	err = toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(c)
	// The library's long form of an error quotes the file, which may hold a secret.
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		key := strings.Join(unknown.Errors[0].Key(), ".")
		return fmt.Errorf("%s, line %d: unknown key %q%s", path, line, key, c.hint(key))
	} else if wrong, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := wrong.Position()
		return fmt.Errorf("%s, line %d: %w", path, line, describe(wrong))
	} else if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	resolvePaths(reflect.ValueOf(c).Elem(), filepath.Dir(path), false)
	if c.Server.DataDir == "" {
		c.Server.DataDir = defaultDir
	}
	return nil
}

func (c *Config) hint(key string) string {
	known := slices.Sorted(maps.Keys(c.settings()))
	for table := range reflect.TypeFor[Config]().Fields() {
		if name := table.Tag.Get("toml") + "."; table.Type.Kind() == reflect.Slice && strings.HasPrefix(key, name) {
			known = nil
			for field := range table.Type.Elem().Fields() {
				known = append(known, name+field.Tag.Get("toml"))
			}
		}
	}
	for _, other := range known {
		if strings.HasSuffix(other, key[strings.LastIndex(key, ".")+1:]) { // the right name in the wrong table
			return fmt.Sprintf("; did you mean %q?", other)
		}
	}
	return suggest.Hint(key, known)
}

func resolvePaths(v reflect.Value, dir string, isPath bool) {
	switch v.Kind() {
	case reflect.Struct:
		for field, value := range v.Fields() {
			if field.IsExported() {
				resolvePaths(value, dir, field.Tag.Get("path") != "")
			}
		}
	case reflect.Slice:
		for i := range v.Len() {
			resolvePaths(v.Index(i), dir, isPath)
		}
	case reflect.String:
		if path := v.String(); isPath && path != "" && path != "-" && !filepath.IsAbs(path) && !strings.Contains(path, "://") {
			v.SetString(filepath.Join(dir, path))
		}
	default:
	}
}

// settings returns, by key, the fields that one piece of text can set.
func (c *Config) settings() map[string]reflect.Value {
	all := map[string]reflect.Value{}
	var visit func(prefix string, table reflect.Value)
	visit = func(prefix string, table reflect.Value) {
		for field, value := range table.Fields() {
			switch key := prefix + field.Tag.Get("toml"); value.Interface().(type) {
			case string, bool, int, []string, time.Time, Duration:
				all[key] = value
			default:
				if value.Kind() == reflect.Struct {
					visit(key+".", value)
				}
			}
		}
	}
	visit("", reflect.ValueOf(c).Elem())
	return all
}

func set(field reflect.Value, values []string) (err error) {
	text := values[len(values)-1]
	switch target := field.Addr().Interface().(type) {
	case *string:
		*target = text
	case *[]string:
		*target = values
	case *bool:
		if *target, err = strconv.ParseBool(text); err != nil {
			return fmt.Errorf("%q is not true or false", text)
		}
	case *int:
		if *target, err = strconv.Atoi(text); err != nil {
			return fmt.Errorf("%q is not a whole number", text)
		}
	case *Duration:
		err = target.UnmarshalText([]byte(text))
	case *time.Time:
		*target, err = ParseTime(text)
	}
	return err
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
