package audit

import (
	"encoding/json"
	"reflect"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// Lines are written by hand, so a field that is added to the record could be lost without notice.
func TestALineHasEveryFieldOfARecord(t *testing.T) {
	var record sts.Record
	for field, value := range reflect.ValueOf(&record).Elem().Fields() {
		switch {
		case field.Name == "ID", field.Name == "Hidden":
			// The log gives the id, and only a reader's copy says what was hidden from it.
		case field.Type == reflect.TypeFor[time.Time]():
			value.Set(reflect.ValueOf(time.Unix(1, 0).UTC()))
		case field.Type == reflect.TypeFor[json.RawMessage]():
			value.SetBytes([]byte("{}"))
		default:
			fill(value)
		}
	}
	m := strictjson.Members{Out: []byte(`{"id":""`)}
	appendHead(&m, &record)
	appendRecord(&m, &record, part{shownIn: -1, contextIn: -1})
	withoutToken := record
	withoutToken.TokenID = "" // so that the session is in this line
	appendRecord(&m, &withoutToken, part{shownIn: -1, contextIn: -1})

	var read sts.Record
	if err := json.Unmarshal(append(m.Out, '}'), &read); err != nil {
		t.Fatal(err)
	}
	for field, value := range reflect.ValueOf(read).Fields() {
		if want := reflect.ValueOf(record).FieldByIndex(field.Index); !reflect.DeepEqual(value.Interface(), want.Interface()) {
			t.Errorf("the line has %s = %v, want %v", field.Name, value, want)
		}
	}
}

// fill gives a value something other than zero.
func fill(v reflect.Value) {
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
		value := reflect.ValueOf(&changed).Elem().FieldByIndex(field.Index)
		switch field.Type {
		case reflect.TypeFor[time.Time]():
			changed.Time = time.Unix(1, 0).UTC()
		case reflect.TypeFor[json.RawMessage]():
			value.SetBytes([]byte("{}"))
		default:
			fill(value)
		}
		encodesAlike := encodeHead(&changed) == encodeHead(&empty)
		if sameHead(&changed, &empty) != encodesAlike {
			t.Errorf("sameHead and appendHead disagree about the field %s", field.Name)
		}
	}
}

func TestALineHasEveryMemberOfARecord(t *testing.T) {
	for _, r := range []*sts.Record{Filled[sts.Record](), {}} {
		var m strictjson.Members
		r.ID, r.TokenID = "", "" // with a token's id, the session would be shared
		appendHead(&m, r)
		appendRecord(&m, r, part{shownIn: -1, contextIn: -1})
		if got, want := "{"+string(m.Out[1:])+"}", string(Must(strictjson.Marshal(r))); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}
