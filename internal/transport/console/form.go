package console

import (
	"net/http"
	"net/url"
)

// A form is what the user has typed, and what is wrong with it.
type form struct {
	Values url.Values
	// Error is shown beside the input that Field names, or above the form if Field is empty.
	Error string
	Field string
}

// formWithError returns the request's form with an error at one field. The page then has the status 200,
// unless the server is at fault.
func (r *request) formWithError(fieldName string, err error) form {
	public := r.publicError(err)
	if r.status < http.StatusInternalServerError {
		r.status = http.StatusOK
	}
	return form{Values: r.form, Field: fieldName, Error: public.Message}
}

// Banner returns the error, if it belongs to no field.
func (f form) Banner() string {
	if f.Field != "" {
		return ""
	}
	return f.Error
}

// An input is one field of a form, as a page shows it.
type input struct {
	Name         string
	Label        string
	Type         string
	Help         string
	Value        string
	Error        string
	Autocomplete string
	Options      []option
	// Fixed makes it read-only.
	Fixed bool
	// Policy is the kind of policy that it contains, if any.
	Policy string
}

type option struct {
	Value  string
	Help   string
	Chosen bool
}

// Input returns a field of the form. The optional arguments are a help text, and then a value of autocomplete.
func (f form) Input(name, label, inputType string, optional ...string) input {
	in := input{Name: name, Label: label, Type: inputType, Autocomplete: "off"}
	if len(optional) > 0 {
		in.Help = optional[0]
	}
	if len(optional) > 1 {
		in.Autocomplete = optional[1]
	}
	// A password is never sent back to the browser.
	if inputType != "password" {
		in.Value = f.Values.Get(name)
	}
	if f.Field == name {
		in.Error = f.Error
	}
	return in
}

// Choice returns a field of the form that is a drop-down list.
func (f form) Choice(name, label string, options ...string) input {
	in := f.Input(name, label, "select")
	for _, value := range options {
		in.Options = append(in.Options, option{Value: value, Chosen: value == in.Value})
	}
	return in
}
