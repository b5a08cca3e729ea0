package eventlog_test

import (
	"cmp"
	"crypto/sha512"
	"encoding/binary"
	"encoding/hex"
	"slices"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/eventlog"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

const bootRegister = 2

func sum(data []byte) []byte {
	digest := sha512.Sum384(data)
	return digest[:]
}

// An event of RTMR2 has the digest of what was measured, and says what it likes.
type event struct{ measured, says string }

func command(text string) event { return event{text, "grub_cmd: " + text + "\x00"} }
func file(content string) event { return event{content, "/a/path\x00"} }

func boot(kernel string) []event {
	return []event{
		command("linux /vmlinuz ro"), file(kernel), {"/vmlinuz ro", "kernel_cmdline: /vmlinuz ro\x00"},
		command("initrd /initrd"), file("the initrd"),
	}
}

func record(events []event) (log []byte, rtmrs [][]byte) {
	u32 := func(n int) []byte { return binary.LittleEndian.AppendUint32(nil, uint32(n)) }
	const noAction, ipl = 3, 13
	spec := slices.Concat([]byte("Spec ID Event03\x00"), u32(0), []byte{0, 2, 0, 2}, u32(1), []byte{0x0c, 0, 48, 0, 0})
	log = slices.Concat(u32(0), u32(noAction), make([]byte, 20), u32(len(spec)), spec)
	rtmrs = [][]byte{make([]byte, 48), make([]byte, 48), make([]byte, 48), make([]byte, 48)}
	for _, e := range events {
		digest := sum([]byte(e.measured))
		log = slices.Concat(log, u32(bootRegister+1), u32(ipl), u32(1), []byte{0x0c, 0}, digest, u32(len(e.says)), []byte(e.says))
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
		"one boot":                          {boot("good"), env.Boot{Kernel: digest("good"), Initrd: digest("the initrd"), Cmdline: "/vmlinuz ro"}},
		"a second boot, added by the guest": {slices.Concat(boot("evil"), boot("good")), env.Boot{}},
		"the real boot hidden":              {slices.Concat(hidden, boot("good")), env.Boot{}},
		"text that was not measured":        {relabelled, env.Boot{}},
		"a second initrd":                   {append(boot("good"), command("initrd /other"), file("other")), env.Boot{Kernel: digest("good"), Cmdline: "/vmlinuz ro"}},
	} {
		if got, err := eventlog.Replay(record(c.events)); err != nil || got != c.want {
			t.Errorf("%s: %+v, %v", name, got, err)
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
		if err == nil && (env.Boot{Kernel: cmp.Or(got.Kernel, want.Kernel), Initrd: cmp.Or(got.Initrd, want.Initrd), Cmdline: cmp.Or(got.Cmdline, want.Cmdline)}) != want {
			t.Errorf("it shows %+v, not %+v", got, want)
		}
	})
}
