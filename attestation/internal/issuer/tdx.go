package issuer

import (
	"cmp"
	"encoding/binary"
	"encoding/hex"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// readIntelTDX reads the TDX claims of Intel's profile, which Azure uses too.
func (r *reader) readIntelTDX(claims node) {
	e := &r.Env
	e.TEEType = env.TypeTDX
	e.Measurement = claims.at("tdx_mrtd").digest("measurement")
	e.ReportData = claims.at("tdx_report_data").digest("report_data")
	e.TDX = env.TDX{
		RTMR0:         claims.at("tdx_rtmr0").digest("tdx.rtmr0"),
		RTMR1:         claims.at("tdx_rtmr1").digest("tdx.rtmr1"),
		RTMR2:         claims.at("tdx_rtmr2").digest("tdx.rtmr2"),
		RTMR3:         claims.at("tdx_rtmr3").digest("tdx.rtmr3"),
		MRConfigID:    claims.at("tdx_mrconfigid").digest("tdx.mr_config_id"),
		MRSeam:        claims.at("tdx_mrseam").digest("tdx.mr_seam"),
		MROwner:       claims.at("tdx_mrowner").digest("tdx.mr_owner"),
		MROwnerConfig: claims.at("tdx_mrownerconfig").digest("tdx.mr_owner_config"),
		XFAM:          claims.at("tdx_xfam").digest("tdx.xfam"),
		TEETCBSVN:     claims.at("tdx_tee_tcb_svn").digest("tdx.tee_tcb_svn"),
	}
	e.InitData = e.TDX.MRConfigID
	r.readTDAttributes(claims.at("tdx_td_attributes"))
	r.readDebugFlag(claims.at("tdx_is_debuggable"))
	r.readDebugFlag(claims.at("tdx_td_attributes_debug"))
	if claims.at("tdx_is_migratable").isTrue() || claims.at("tdx_td_attributes_migratable").isTrue() {
		r.RaiseMigratable()
	}
}

// readTrusteeTDX reads the flat claims of Trustee's TDX verifier.
func (r *reader) readTrusteeTDX(claims node) {
	e := &r.Env
	e.Measurement = claims.at("quote.body.mr_td").digest("measurement")
	e.TDX = env.TDX{
		RTMR0:         claims.at("quote.body.rtmr_0").digest("tdx.rtmr0"),
		RTMR1:         claims.at("quote.body.rtmr_1").digest("tdx.rtmr1"),
		RTMR2:         claims.at("quote.body.rtmr_2").digest("tdx.rtmr2"),
		RTMR3:         claims.at("quote.body.rtmr_3").digest("tdx.rtmr3"),
		MRConfigID:    claims.at("quote.body.mr_config_id").digest("tdx.mr_config_id"),
		MRSeam:        claims.at("quote.body.mr_seam").digest("tdx.mr_seam"),
		MROwner:       claims.at("quote.body.mr_owner").digest("tdx.mr_owner"),
		MROwnerConfig: claims.at("quote.body.mr_owner_config").digest("tdx.mr_owner_config"),
		XFAM:          claims.at("quote.body.xfam").digest("tdx.xfam"),
		TEETCBSVN:     claims.at("quote.body.tcb_svn").digest("tdx.tee_tcb_svn"),
	}
	e.InitData = cmp.Or(e.TDX.MRConfigID, e.InitData)
	e.ReportData = cmp.Or(claims.at("quote.body.report_data").digest("report_data"), e.ReportData)
	// The version is the header's two bytes, in hex.
	version, _ := hex.DecodeString(claims.at("quote.header.version").text())
	if len(version) == 2 {
		e.TDX.Version = new(int64(binary.LittleEndian.Uint16(version)))
	}
	r.readTDAttributes(claims.at("quote.body.td_attributes"))
	r.readDebugFlag(claims.at("td_attributes.debug"))
}

func (r *reader) readTDAttributes(n node) {
	const size = 8
	attributes, _ := hex.DecodeString(n.digest("tdx.td_attributes")) // digest has refused what is not hex
	if len(attributes) != size {
		return
	}
	// SetTDAttributes replaces the debug claim, which must not undo an earlier yes.
	wasDebug := r.isDebug()
	r.SetTDAttributes([size]byte(attributes))
	r.addDebug(wasDebug)
}
