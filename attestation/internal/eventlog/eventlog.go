// Package eventlog replays a TDX guest's event log (the ACPI table CCEL) against
// the RTMRs of its quote.
//
// A replay proves only the order of the digests in each register. An event's type
// and description are unverified, and the guest can extend a register after
// it has booted. The package guarantees that a claim rests on digests, and on text
// that hashes to them, alone; and that a log which could be hiding another boot
// gives no claim.
package eventlog

import (
	"bytes"
	"crypto"
	"errors"
	"fmt"
	"slices"

	"github.com/google/go-eventlog/register"
	"github.com/google/go-eventlog/tcg"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

const (
	maxSize      = 1 << 20
	bootRegister = 2
	// appRegister is the workload's, which need not record what it extends.
	appRegister = 3
)

// Replay returns what the log proves about the boot, which may be nothing.
func Replay(log []byte, rtmrs [][]byte) (boot env.Boot, err error) {
	if len(log) > maxSize {
		return env.Boot{}, fmt.Errorf("it has %d bytes, and the limit is %d", len(log), maxSize)
	}
	// The log is untrusted, so a panic of the library's parser must only refuse it.
	defer func() {
		if recover() != nil {
			boot = env.Boot{}
			err = errors.New("it is malformed")
		}
	}()
	var bank register.RTMRBank
	for i, digest := range rtmrs {
		bank.RTMRs = append(bank.RTMRs, register.RTMR{Index: i, Digest: digest})
	}
	events, err := tcg.ParseAndReplay(log, bank.MRs(), tcg.ParseOpts{AllowPadding: true})
	if err != nil {
		return env.Boot{}, fmt.Errorf("it does not replay to the quote's RTMRs: %.200s", err.Error())
	}
	if err := checkRegisters(events, rtmrs); err != nil {
		return env.Boot{}, err
	}
	return readGRUB(eventsOf(events, bootRegister)), nil
}

// checkRegisters replays each register again, from zero. The library passes a register that
// has no events, whatever its value, and lets a log choose where a register starts.
func checkRegisters(events []tcg.Event, rtmrs [][]byte) error {
	for i, want := range rtmrs {
		own := eventsOf(events, i)
		if i == appRegister && len(own) == 0 {
			continue
		}
		if !bytes.Equal(extend(own), want) {
			return fmt.Errorf("it does not replay to the quote's RTMR%d", i)
		}
	}
	return nil
}

func eventsOf(events []tcg.Event, rtmr int) []tcg.Event {
	index := rtmr + 1 // in a log, index 0 is MRTD
	return slices.DeleteFunc(slices.Clone(events), func(e tcg.Event) bool { return e.Index != index })
}

// extend returns the value of a register after the events.
func extend(events []tcg.Event) []byte {
	value := make([]byte, crypto.SHA384.Size())
	for _, e := range events {
		value = sum(slices.Concat(value, e.Digest))
	}
	return value
}
