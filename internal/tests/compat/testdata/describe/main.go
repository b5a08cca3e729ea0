// Command describe prints the commands, settings and routes of the tree that it is compiled in, as JSON.
// It is compiled in each release too, so it can use only what all of them have.
package main

import (
	"encoding"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"reflect"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/vouchsafe-sts/vouchsafe/internal/cli"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/httpapi"
)

// A description has facts about each command, flag and setting, by its name.
type description struct {
	Commands map[string][]string
	Settings map[string][]string
	// RequiredFlags has the flags that each command cannot do without.
	RequiredFlags map[string][]string
	OpenAPI       json.RawMessage
}

func main() {
	d := description{
		Commands:      map[string][]string{},
		Settings:      map[string][]string{},
		RequiredFlags: map[string][]string{},
		OpenAPI:       httpapi.OpenAPI(),
	}
	d.addCommand(cli.Root())
	d.addTable("", reflect.ValueOf(config.Default()).Elem())
	d.addVariables()
	if err := json.NewEncoder(os.Stdout).Encode(d); err != nil {
		log.Fatal(err)
	}
}

func (d description) addCommand(cmd *cobra.Command) {
	name := cmd.CommandPath()
	facts := []string{}
	for _, alias := range cmd.Aliases {
		facts = append(facts, "has the alias "+alias)
	}
	for count := range 5 {
		if cmd.ValidateArgs(slices.Repeat([]string{"x"}, count)) == nil {
			facts = append(facts, fmt.Sprintf("takes %d arguments", count))
		}
	}
	d.Commands[name] = facts

	cmd.InitDefaultVersionFlag()
	cmd.Flags().AddFlagSet(cmd.InheritedFlags())
	cmd.Flags().AddFlagSet(cmd.PersistentFlags())
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		d.Commands[name+" --"+flag.Name] = flagFacts(flag)
		if flag.Annotations[cobra.BashCompOneRequiredFlag] != nil {
			d.RequiredFlags[name] = append(d.RequiredFlags[name], "--"+flag.Name)
		}
	})
	for _, child := range cmd.Commands() {
		d.addCommand(child)
	}
}

func flagFacts(flag *pflag.Flag) []string {
	facts := []string{
		"has the type " + flag.Value.Type(),
		fmt.Sprintf("has the default %q", flag.DefValue),
	}
	if flag.Shorthand != "" {
		facts = append(facts, "has the shorthand -"+flag.Shorthand)
	}
	if flag.NoOptDefVal == "" {
		return append(facts, "takes the next argument as its value")
	}
	return append(facts, fmt.Sprintf("means %q without a value", flag.NoOptDefVal))
}

func (d description) addTable(prefix string, table reflect.Value) {
	for field, value := range table.Fields() {
		switch {
		case field.Anonymous && field.Tag.Get("toml") == "":
			d.addTable(prefix, value)
		case field.IsExported():
			key := prefix + field.Tag.Get("toml")
			d.addSetting(key, value)
			if field.Tag.Get("path") != "" {
				d.Settings[key] = append(d.Settings[key], "is relative to the file")
			}
		}
	}
}

// addSetting names the elements of a list key[], and the values of a map key.*.
func (d description) addSetting(key string, value reflect.Value) {
	kind := value.Kind()
	switch {
	case reflect.PointerTo(value.Type()).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()):
		d.Settings[key] = []string{"has the type " + value.Type().Name(), fmt.Sprint("has the default ", value)}
	case kind == reflect.Pointer && value.IsNil():
		d.addSetting(key, reflect.Zero(value.Type().Elem()))
	case kind == reflect.Pointer:
		d.addSetting(key, value.Elem())
	case kind == reflect.Struct:
		d.addTable(key+".", value)
	case kind == reflect.Slice:
		d.Settings[key] = []string{fmt.Sprint("has the default ", value)}
		d.addSetting(key+"[]", reflect.Zero(value.Type().Elem()))
	case kind == reflect.Map:
		d.Settings[key] = []string{fmt.Sprint("has the default ", value)}
		d.addSetting(key+".*", reflect.Zero(value.Type().Elem()))
	default:
		d.Settings[key] = []string{"has the type " + kind.String(), fmt.Sprintf("has the default %#v", value)}
	}
}

// addVariables adds each environment variable that loading the settings asks for.
func (d description) addVariables() {
	getenv := func(name string) string {
		d.Settings[name] = []string{}
		return ""
	}
	if _, err := config.Load("", getenv, nil); err != nil {
		log.Fatal(err)
	}
}
