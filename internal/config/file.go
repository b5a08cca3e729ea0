package config

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
)

// applyFile overlays the settings with those of a TOML file.
func (c *Config) applyFile(path string) error {
	text, err := textfile.Read(path, nil)
	if err != nil {
		return err
	}
	// The default data folder is relative to the working folder, not to the file, so keep it from resolvePaths.
	defaultDataDir := c.Server.DataDir
	c.Server.DataDir = ""

	decoder := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields()
	if err := decoder.Decode(c); err != nil {
		return c.explainDecodeError(path, err)
	}
	resolvePaths(reflect.ValueOf(c).Elem(), filepath.Dir(path), false)
	if c.Server.DataDir == "" {
		c.Server.DataDir = defaultDataDir
	}
	return nil
}

// explainDecodeError names the line of a mistake. It avoids the library's long form of an error, because that
// quotes the file, which may contain a secret.
func (c *Config) explainDecodeError(path string, err error) error {
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		key := strings.Join(unknown.Errors[0].Key(), ".")
		return fmt.Errorf("%s, line %d: unknown key %q%s", path, line, key, c.suggestKey(key))
	}
	if invalid, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := invalid.Position()
		return fmt.Errorf("%s, line %d: %w", path, line, rewordTypeMismatch(invalid))
	}
	return fmt.Errorf("%s: %w", path, err)
}

// suggestKey returns a hint to append to the error about an unknown key, or "".
func (c *Config) suggestKey(unknown string) string {
	candidates := c.candidateKeys(unknown)
	// Look first for the right name in the wrong table.
	for _, candidate := range candidates {
		if strings.HasSuffix(candidate, lastKeyPart(unknown)) {
			return fmt.Sprintf("; did you mean %q?", candidate)
		}
	}
	return suggest.Hint(unknown, candidates)
}

// candidateKeys returns the keys that an unknown one may have been meant as. Within a repeated table, such as
// [[issuers]], those are the keys of that table.
func (c *Config) candidateKeys(unknown string) []string {
	for table := range reflect.TypeFor[Config]().Fields() {
		prefix := table.Tag.Get("toml") + "."
		if table.Type.Kind() != reflect.Slice || !strings.HasPrefix(unknown, prefix) {
			continue
		}
		var keys []string
		for field := range table.Type.Elem().Fields() {
			keys = append(keys, prefix+field.Tag.Get("toml"))
		}
		return keys
	}
	return slices.Sorted(maps.Keys(c.settings()))
}

// lastKeyPart returns a key without its tables, such as "dev" for "server.dev".
func lastKeyPart(key string) string {
	return key[strings.LastIndex(key, ".")+1:]
}

// resolvePaths joins dir to each relative path within v. isPath says that v is in a field that is tagged as a path.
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
		if isPath && isRelativePath(v.String()) {
			v.SetString(filepath.Join(dir, v.String()))
		}
	default:
	}
}

func isRelativePath(location string) bool {
	const standardInput = "-"
	if location == "" || location == standardInput {
		return false
	}
	return !filepath.IsAbs(location) && !isURL(location)
}

func isURL(location string) bool {
	return strings.Contains(location, "://")
}
