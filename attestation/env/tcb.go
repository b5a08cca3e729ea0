package env

import "slices"

// tcbStatuses are Intel's names, from best to worst.
var tcbStatuses = []string{
	UpToDate,
	"SWHardeningNeeded",
	"ConfigurationNeeded",
	"ConfigurationAndSWHardeningNeeded",
	"TDRelaunchAdvised",
	"TDRelaunchAdvisedConfigurationNeeded",
	OutOfDate,
	"OutOfDateConfigurationNeeded",
	Revoked,
}

// WorseTCB returns the worse of two TCB statuses. One that is unknown counts
// as [Revoked].
func WorseTCB(a, b string) string {
	rankA := slices.Index(tcbStatuses, a)
	rankB := slices.Index(tcbStatuses, b)
	if rankA < 0 || rankB < 0 {
		return Revoked
	}
	return tcbStatuses[max(rankA, rankB)]
}
