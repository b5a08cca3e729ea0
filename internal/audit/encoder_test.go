package audit

import (
	"encoding/json"
	"reflect"
	"strings"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// encodeAsObject returns what the hand-written encoder writes for a record, between braces.
func encodeAsObject(t *testing.T, r *sts.Record) string {
	var encoder fieldEncoder
	NoError(t, encoder.encode(r, omitted{}))
	return "{" + strings.TrimPrefix(string(encoder.out), ",") + "}"
}

func TestTheEncoderWritesWhatTheLibraryDoes(t *testing.T) {
	for name, r := range map[string]*sts.Record{"every field": Filled[sts.Record](), "no field": {}} {
		r.ID = "" // the log writes it
		got := encodeAsObject(t, r)
		want := string(Must(strictjson.Marshal(r)))
		if got != want {
			t.Errorf("with %s set:\nthe encoder writes %s\nthe library writes %s", name, got, want)
		}
	}
}

// Lines are written by hand, so a field that is added to the record could be lost without notice.
func TestALineHasEveryFieldOfARecord(t *testing.T) {
	var record sts.Record
	for field, value := range reflect.ValueOf(&record).Elem().Fields() {
		// The log gives the id, and only a reader's copy says what was hidden from it.
		if field.Name != "ID" && field.Name != "Hidden" {
			fill(value)
		}
	}
	var read sts.Record
	NoError(t, json.Unmarshal([]byte(encodeAsObject(t, &record)), &read))
	for field, value := range reflect.ValueOf(read).Fields() {
		want := reflect.ValueOf(record).FieldByIndex(field.Index)
		if !reflect.DeepEqual(value.Interface(), want.Interface()) {
			t.Errorf("the line has %s = %v, want %v", field.Name, value, want)
		}
	}
}

// fill gives a value something other than zero.
func fill(v reflect.Value) {
	switch v.Type() {
	case reflect.TypeFor[time.Time]():
		v.Set(reflect.ValueOf(time.Unix(1, 0).UTC()))
		return
	case reflect.TypeFor[json.RawMessage]():
		v.SetBytes([]byte("{}"))
		return
	}
	switch v.Kind() {
	case reflect.String:
		v.SetString("x")
	case reflect.Bool:
		v.SetBool(true)
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
	case reflect.Map:
		v.Set(reflect.MakeMap(v.Type()))
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fill(v.Index(0))
	default:
		v.SetInt(1)
	}
}

// A field that sameHead forgets would give a record the value of the one before it in its batch.
func TestRecordsShareAHeadOnlyIfItEncodesAlike(t *testing.T) {
	encodeHead := func(r *sts.Record) string {
		var m strictjson.Members
		appendHead(&m, r)
		return string(m.Out)
	}
	var empty sts.Record
	for field := range reflect.TypeFor[sts.Record]().Fields() {
		var changed sts.Record
		fill(reflect.ValueOf(&changed).Elem().FieldByIndex(field.Index))
		encodesAlike := encodeHead(&changed) == encodeHead(&empty)
		if sameHead(&changed, &empty) != encodesAlike {
			t.Errorf("sameHead and appendHead disagree about the field %s", field.Name)
		}
	}
}
