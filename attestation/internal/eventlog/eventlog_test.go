package eventlog_test

import (
	"cmp"
	"crypto/sha512"
	"encoding/binary"
	"encoding/hex"
	"slices"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/eventlog"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

const bootRegister = 2

func sum(data []byte) []byte {
	digest := sha512.Sum384(data)
	return digest[:]
}

// An event of RTMR2 has the digest of what was measured, and says what it likes.
type event struct{ measured, says string }

func command(text string) event { return event{measured: text, says: "grub_cmd: " + text + "\x00"} }

func file(content string) event { return event{measured: content, says: "/a/path\x00"} }

func boot(kernel string) []event {
	return []event{
		command("linux /vmlinuz ro"),
		file(kernel),
		{measured: "/vmlinuz ro", says: "kernel_cmdline: /vmlinuz ro\x00"},
		command("initrd /initrd"),
		file("the initrd"),
	}
}

// Values from the TCG PC Client Platform Firmware Profile.
const (
	evNoAction = 0x03
	evIPL      = 0x0d
	algSHA384  = 0x0c
)

func u16(n int) []byte { return binary.LittleEndian.AppendUint16(nil, uint16(n)) }

func u32(n int) []byte { return binary.LittleEndian.AppendUint32(nil, uint32(n)) }

// logHeader is the first event, which says that each of the others has one digest, of SHA-384.
func logHeader() []byte {
	specID := slices.Concat(
		[]byte("Spec ID Event03\x00"),
		u32(0),             // platform class
		[]byte{0, 2, 0, 2}, // version 2.0, errata 0, 64-bit integers
		u32(1), u16(algSHA384), u16(sha512.Size384),
		[]byte{0}, // no vendor information
	)
	unusedSHA1 := make([]byte, 20)
	return slices.Concat(u32(0), u32(evNoAction), unusedSHA1, u32(len(specID)), specID)
}

// record returns the log of the events, and the registers after them.
func record(events []event) (log []byte, rtmrs [][]byte) {
	log = logHeader()
	for range 4 {
		rtmrs = append(rtmrs, make([]byte, sha512.Size384))
	}
	for _, e := range events {
		digest := sum([]byte(e.measured))
		digests := slices.Concat(u32(1), u16(algSHA384), digest)
		log = slices.Concat(log, u32(bootRegister+1), u32(evIPL), digests, u32(len(e.says)), []byte(e.says))
		rtmrs[bootRegister] = sum(slices.Concat(rtmrs[bootRegister], digest))
	}
	return log, rtmrs
}

func TestOnlyWhatIsProvedIsClaimed(t *testing.T) {
	digest := func(content string) string { return hex.EncodeToString(sum([]byte(content))) }
	hidden := boot("evil")
	for i := range hidden {
		hidden[i].says = "nothing to see"
	}
	relabelled := boot("good")
	relabelled[2].says = "kernel_cmdline: /vmlinuz lockdown=1\x00"
	for name, c := range map[string]struct {
		events []event
		want   env.Boot
	}{
		"one boot": {
			events: boot("good"),
			want:   env.Boot{Kernel: digest("good"), Initrd: digest("the initrd"), Cmdline: "/vmlinuz ro"},
		},
		"a second boot, added by the guest": {events: slices.Concat(boot("evil"), boot("good"))},
		"the real boot hidden":              {events: slices.Concat(hidden, boot("good"))},
		"text that was not measured":        {events: relabelled},
		"a second initrd": {
			events: append(boot("good"), command("initrd /other"), file("other")),
			want:   env.Boot{Kernel: digest("good"), Cmdline: "/vmlinuz ro"},
		},
	} {
		got, err := eventlog.Replay(record(c.events))
		if err != nil || got != c.want {
			t.Errorf("%s: got %+v, %v; want %+v", name, got, err, c.want)
		}
	}
}

func TestALogMustReplay(t *testing.T) {
	log, rtmrs := record(boot("good"))
	other, _ := record(boot("evil"))
	shorter, _ := record(boot("good")[:4])
	empty, _ := record(nil)
	for _, bad := range [][]byte{other, shorter, empty, log[:len(log)-3], []byte("rubbish")} {
		_, err := eventlog.Replay(bad, rtmrs)
		WantError(t, err, "does not replay")
	}
	rtmrs[1] = sum(nil)
	_, err := eventlog.Replay(log, rtmrs)
	WantError(t, err, "does not replay to the quote's RTMR1")
}

// No log that replays to the same registers shows another boot.
func FuzzEventLog(f *testing.F) {
	log, rtmrs := record(boot("good"))
	want := Must(eventlog.Replay(log, rtmrs))
	f.Add(log)
	f.Fuzz(func(t *testing.T, log []byte) {
		got, err := eventlog.Replay(log, rtmrs)
		if err != nil {
			return
		}
		// A claim may be absent, but not different.
		completed := env.Boot{
			Kernel:  cmp.Or(got.Kernel, want.Kernel),
			Initrd:  cmp.Or(got.Initrd, want.Initrd),
			Cmdline: cmp.Or(got.Cmdline, want.Cmdline),
		}
		if completed != want {
			t.Errorf("it shows %+v, not %+v", got, want)
		}
	})
}
