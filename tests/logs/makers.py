"""One table as historians, controllers, recorders, databases, languages and spreadsheets would export it.

The forms are written from knowledge of the formats. None was exported by the product it is named for, so a header or
a code may differ from the real one. `makers_table` explains the templates. The forms of languages and
spreadsheets are in `makers_desktop`, and those made to mislead in `makers_traps`.
"""

from log_forms import TAGS, Expect, Form
from log_writers import workbook
from makers_desktop import CONTAINERS, LANGUAGES, SPREADSHEETS
from makers_table import BAD, US, cells, counted, named, ruled, staggered, tall, ticks, timed, wide
from makers_traps import TRAPS

ASK, EITHER = Expect.ASK, Expect.EITHER

HISTORIANS = [
    Form(
        "aveva_history.csv",
        tall(
            "DateTime,TagName,Value,vValue,Quality,QualityDetail,OPCQuality",
            "{t:%F %T}.0000000,{tag},{v},{v},{q}",
            flags=("0,192,192", "1,24,24"),
            failed="NULL",
        ),
        BAD,
    ),
    Form("aveva_wide_history.csv", wide("DateTime«,{tag}»", "{t:%F %T.%L}«,{v}»", failed="(null)"), BAD),
    Form(
        "aveva_quality_alone.csv",
        tall("DateTime,TagName,Value,Quality", "{t:%F %T},{tag},{v},{q}", flags=("0", "1"), failed="0"),
        BAD,
        ASK,
        answer={"good_quality": ["0"]},
    ),
    Form("intouch_histdata.csv", wide("$Date,$Time«,{tag}»", "{t:%m/%d/%y,%T}«,{v}»")),
    Form("pi_datalink_sampled.csv", wide("«,{tag}»", "{t:%d-%b-%y %T}«,{v}»", failed="I/O Timeout"), BAD),
    Form("pi_datalink_compressed.xlsx", lambda: workbook({"Sheet1": staggered(["", "{tag}"])})),
    Form(
        "pi_web_api.csv",
        tall(
            "Name,Timestamp,Value,UnitsAbbreviation,Good,Questionable,Substituted",
            "{tag},{t:%FT%TZ},{v},kg/s,{q},False,False",
            by_tag=True,
            flags=("True", "False"),
            failed="0",
        ),
        BAD,
    ),
    Form(
        "pi_archive_editor.csv",
        tall(
            "Server,Tag,Value,Event Time,Questionable,Annotated,Substituted",
            "PISRV,{tag},{v}," + US + ",{q},False,False",
            by_tag=True,
            flags=("False", "True"),
            failed="2.1",
        ),
        BAD,
    ),
    Form(
        "pi_oledb.csv",
        tall("tag,time,value,status", "{tag},{t:%F %T},{v},{q}", by_tag=True, flags=("0", "-246"), failed=""),
        BAD,
        ASK,
        answer={"good_quality": ["0"]},
    ),
    Form(
        "aspen_ip21.csv",
        tall(
            "NAME,IP_TREND_TIME,IP_TREND_VALUE,IP_TREND_QSTATUS",
            "{tag},{t:%d-%b-%y %T}.0,{v},{q}",
            by_tag=True,
            flags=("Good", "Bad"),
            failed="0",
        ).replace("Mar", "MAR"),
        BAD,
    ),
    Form("aspen_sqlplus.txt", ruled(tall("NAME,TS,VALUE", "{tag},{t:%d-%b-%y %T}.0,{v}", by_tag=True), " ")),
    Form(
        "honeywell_phd.csv",
        tall(
            "Tagname,Timestamp,Value,Confidence,Units",
            "{tag}," + US + ",{v},{q},kg/s",
            by_tag=True,
            flags=("100", "-1"),
            failed="0",
        ),
        BAD,
        ASK,
        answer={"good_quality": ["100"]},
    ),
    Form(
        "honeywell_experion.csv",
        wide("Date,Time«,{tag}.PV»", "{t:%d/%m/%Y,%T}«,{v}»", failed="NaN"),
        BAD,
        options=named("{tag}.PV"),
    ),
    Form(
        "deltav.csv",
        wide(
            "Timestamp«,{tag}/AI1/PV.CV,{tag}/AI1/PV.CV Status»",
            US + "«,{v},{q}»",
            flags=("Good Non-Cascade", "Bad Sensor Failure"),
            failed="0",
        ),
        BAD,
        options=named("{tag}/AI1/PV.CV"),
    ),
    Form(
        "exaquantum.csv",
        tall(
            "Item Name,TimeStamp,Value,Quality",
            "Root.{tag}.PV.Value,{t:%Y/%m/%d %T},{v},{q}",
            flags=("Good", "Uncertain"),
            failed="2.1",
        ),
        BAD,
        options=named("Root.{tag}.PV.Value"),
    ),
    Form(
        "abb_800xa.csv",
        tall(
            "Object;Property;Log;Time;Value;Quality",
            "{tag};Value;Log1;{t:%F %T,%L};{v};{q}",
            decimal=",",
            flags=("Good, Raw", "Bad, No Data"),
            failed="0",
        ),
        BAD,
    ),
    Form(
        "canary.csv",
        tall(
            "Tag Name,Timestamp,Value,Quality",
            "{tag},{t:%FT%T}.0000000-04:00,{v},{q}",
            hours=-4,
            flags=("0x00C0", "0x0018"),
            failed="0",
        ),
        BAD,
    ),
    Form(
        "seeq.xlsx",
        lambda: workbook(
            {"Information": [["Export", "Reactor"], ["Time zone", "UTC"]], "Grid": [["Date-Time", *TAGS], *cells()]}
        ),
    ),
    Form("trendminer.csv", wide("ts«;{tag}»", "{t:%FT%T.%L}+01:00«;{v}»", hours=1)),
]
CONTROLLERS = [
    Form(
        "factorytalk_view.csv",
        tall(
            ";Date,Time,Millitm,Tagname,Value,Status,Marker",
            "{t:%m/%d/%Y,%T},  0,{tag},{v},{q},",
            flags=("", "E"),
            failed="0.00000000",
            number="{:16.8f}",
        ),
        BAD,
        ASK,
        answer={"good_quality": [""]},
    ),
    Form(
        "factorytalk_float_table.csv",
        tall("DateAndTime,Millitm,TagIndex,Val,Status,Marker", "{t:%F %T}.000,0,{k},{v},,"),
        options=named("{k}"),
    ),
    Form(
        "citect.txt",
        wide("Date\tTime\tMilliseconds«\t{tag}»", "{t:%d/%m/%Y\t%-I:%M:%S %p}\t0«\t{v}»", failed="<NA>").encode(
            "utf-16"
        ),
        BAD,
    ),
    Form(
        "kepware_narrow.csv",
        tall(
            "_NAME,_NUMERICID,_VALUE,_TIMESTAMP,_QUALITY",
            "Channel1.Device1.{tag},{k},{v},{t:%F %T.%L},{q}",
            flags=("192", "0"),
            failed="0",
        ),
        BAD,
        options=named("Channel1.Device1.{tag}"),
    ),
    Form(
        "kepware_wide.csv",
        wide(
            "id«,{tag}_VALUE,{tag}_TIMESTAMP,{tag}_QUALITY»",
            "{n}«,{v},{t:%F %T.%L},{q}»",
            flags=("192", "24"),
            failed="0",
        ),
        BAD,
        options=named("{tag}_VALUE"),
    ),
    Form(
        "ignition_wide.csv", wide('"t_stamp"«,"{tag}"»', '"{t:%b %-d, %Y, %-I:%M:%S %p}"«,"{v}"»', failed="null"), BAD
    ),
    Form(
        "ignition_database.csv",
        tall(
            "tagid,intvalue,floatvalue,stringvalue,dataintegrity,t_stamp",
            "{k},,{v},,{q},{t:%Q}",
            flags=("192", "0"),
            failed="0",
        ),
        BAD,
        ASK,
        named("{k}"),
        answer={"good_quality": ["192"]},
    ),
    Form(
        "zenon.txt",
        tall(
            "Variable;Value;Unit;Status;Date;Time",
            "{tag};{v};kg/s;{q};{t:%d.%m.%Y;%T.%L}",
            decimal=",",
            flags=("SPONT", "INVALID"),
            failed="0",
        ).encode("utf-16"),
        BAD,
        ASK,
        answer={"good_quality": ["SPONT"]},
    ),
    Form("beckhoff_filetime.csv", counted("Timestamp", ticks(1601)), expect=ASK, answer={"numeric_time": "filetime"}),
    Form("omron_short_year.csv", timed("%y/%m/%d %T"), options={"date_order": "ymd"}),
    Form("beckhoff_systemtime.csv", timed("%F-%T.%L", "Timestamp")),
    Form("codesys.csv", wide("Timestamp«;{tag}»", "DT#{t:%F-%T}«;{v}»")),
    Form("b_and_r.csv", wide("Timestamp«;{tag}»;", "{t:%Y %m %d %T:%L}«;{v}»;")),
    Form(
        "mitsubishi.csv",
        wide(
            "[LOGGING],RD81DL96_1,2,3,4\nDATETIME[YYYY/MM/DD hh:mm:ss],INDEX,FLOAT[DEC.4],FLOAT[DEC.4],FLOAT[DEC.4],"
            "FLOAT[DEC.4],FLOAT[DEC.4]\nTIME,INDEX«,{tag}»",
            "{t:%Y/%m/%d %T},{n}«,{v}»",
            number="{:.4f}",
        ),
    ),
    Form("omron.csv", wide("#Index,Date,ClockTime,RawTime«,{tag}»", "{n},{t:%F,%T.%L,%s}000000000«,{v}»")),
    Form(
        "weintek.csv",
        wide('"Date","Time","Millisecond"«,"{tag}"»', '{t:%Y/%-m/%-d,%T},"0"«,"{v}"»').encode("utf-8-sig"),
    ),
    Form(
        "uaexpert.csv",
        tall(
            "DisplayName;Value;StatusCode;SourceTimestamp;ServerTimestamp",
            "{tag};{v};{q};{t:%FT%T}.000Z;{t:%FT%T}.250Z",
            flags=("Good", "BadCommunicationError"),
            failed="0",
        ),
        BAD,
        options={"columns": {"time": "SourceTimestamp"}},
    ),
    Form(
        "opc_ua_codes.csv",
        tall(
            "NodeId,SourceTimestamp,Value,StatusCode",
            "ns=2;s={tag},{t:%FT%TZ},{v},{q}",
            flags=("0x00000000", "0x808C0000"),
            failed="0",
        ),
        BAD,
        options=named("ns=2;s={tag}"),
    ),
    Form("node_red.csv", tall("topic,payload,timestamp", "plant/{tag},{v},{t:%Q}"), options=named("plant/{tag}")),
]
RECORDERS = [
    Form(
        "yokogawa_recorder.csv",
        wide(
            "YREC\nModel,GX20\nSampling Interval,300.000,Sec\n"
            "Ch,,«,000{k}»\nTag,,«,{tag}»\nUnit,,«,kg/s»\nDate,Time,sec",
            "{t:%Y/%m/%d,%T},0.000«,{v}»",
            failed="+OVER",
        ),
        BAD,
        ASK,
    ),
    Form(
        "campbell_toa5.dat",
        wide(
            '"TOA5","Reactor","CR1000X","4711","CR1000X.Std.05","CPU:log.CR1X","1234","Min5"\n"TIMESTAMP","RECORD"«,"{tag}"»\n'
            '"TS","RN"«,"kg/s"»\n"",""«,"Avg"»',
            '"{t:%F %T}",{n}«,{v}»',
            failed='"NAN"',
        ),
        BAD,
    ),
    Form("campbell_day_of_year.csv", wide("Year,Day,Hour_Minute«,{tag}»", "{t:%Y},75,{t:%H%M}«,{v}»"), expect=EITHER),
    Form(
        "hobo.csv",
        wide(
            '"Plot Title: Reactor"\n"#","Date Time, GMT-05:00"«,"{tag}, kg/s (LGR S/N: 2041)"»,'
            '"End Of File (LGR S/N: 2041)"',
            "{n},{t:%m/%d/%y %I:%M:%S %p}«,{v}»,",
            hours=-5,
        ),
        options=named("{tag}, kg/s (LGR S/N: 2041)"),
    ),
    Form("labview_spreadsheet.txt", wide("Time«\t{tag}»", "{t:%-I:%M:%S.%L %p %-m/%-d/%Y}«\t{v}»", number="{:.6f}")),
    Form("diadem.csv", wide("Zeit«\t{tag}»", "{t:%d.%m.%Y %T},0000«\t{v}»", decimal=",", failed="NOVALUE"), BAD),
    Form(
        "graphtec.csv",
        wide(
            'Vendor,"GRAPHTEC Corporation"\nModel,"GL840"\nSampling interval,5min\nData\n'
            "Number,Date&Time,ms«,{tag}»,Alarm1-10\n"
            'NO.,Time,ms«,"V"»,A1234567890',
            "{n},{t:%Y/%m/%d %T},0«,{v}»,LLLLLLLLLL",
            number="{:+.4f}",
            failed="BURNOUT",
        ),
        BAD,
    ),
    Form(
        "keysight_overload.csv",
        wide("Scan,Time«,{tag} (VDC)»", "{n},{t:%-m/%-d/%Y %T:%L}«,{v}»", number="{:+.8E}", failed="+9.90000000E+37"),
        BAD,
    ),
    Form("single_precision_limit.csv", timed("%F %T", failed="-3.402823E+38"), BAD),
    Form("well_log_null.csv", timed("%F %T", failed="-999.25"), BAD),
]
DATABASES = [
    Form(
        "grafana_formatted.csv", "sep=,\r\n" + wide('"Time"«,"{tag}"»', "{t:%F %T}«,{v} m³/h»", failed="No data"), BAD
    ),
    Form("grafana_series.csv", tall("Series;Time;Value", '"{tag}";"{t:%FT%T}+01:00";{v}', by_tag=True, hours=1)),
    Form(
        "prometheus.csv",
        tall("__name__,instance,job,timestamp,value", "{tag},plc:9100,plant,{t:%s}.000,{v}", by_tag=True),
    ),
    Form("influx_1.csv", wide("name,tags,time«,{tag}»", "plant,,{t:%s}000000000«,{v}»")),
    Form(
        "timestream.csv", tall("unit,measure_name,time,measure_value::double", "reactor,{tag},{t:%F %T}.000000000,{v}")
    ),
    Form("azure_data_explorer.csv", wide('"TimeGenerated [UTC]"«,{tag}»', '"{t:%-m/%-d/%Y, %-I:%M:%S.%L %p}"«,{v}»')),
    Form(
        "sitewise.csv",
        tall(
            "ALIAS,DATA_TYPE,TIMESTAMP_SECONDS,TIMESTAMP_NANO_OFFSET,QUALITY,VALUE",
            "/plant/{tag},DOUBLE,{t:%s},0,{q},{v}",
            flags=("GOOD", "BAD"),
            failed="0",
        ),
        BAD,
        options=named("/plant/{tag}"),
    ),
    Form("psql_copy.csv", timed("%F %T+01", "recorded_at", hours=1, failed="\\N"), BAD),
    Form("psql_aligned.txt", ruled(timed("%F %T+00"), " | ").replace("- | -", "--+--") + "(14 rows)\n\n"),
    Form("sqlcmd.txt", ruled(timed("%F %T.%L", "DateTime"), " ", str.rjust) + "\n(14 rows affected)\n"),
    Form("sql_server_offset.csv", timed("%F %T.0000000 +05:30", "EventTime", hours=5.5)),
    Form("sql_server_default.csv", timed("%b %d %Y %-I:%M%p", "DateTime")),
    Form("oracle.csv", timed("%d-%b-%y %I.%M.%S.000000000 %p", "SAMPLE_TIME").upper()),
    Form("oracle_region.csv", timed("%d-%b-%y %I.%M.%S.%f %p EUROPE/BERLIN", "TS", hours=1)),
    Form("db2.csv", timed("%F-%H.%M.%S.%f", "TS")),
    Form("bigquery.csv", timed("%F %T.%f UTC", "event_ts")),
    Form("sap.csv", wide("BUDAT;UZEIT«;{tag}»", "{t:%Y%m%d;%H%M%S}«;{v}»", decimal=","), expect=ASK),
]
FORMS = [*HISTORIANS, *CONTROLLERS, *RECORDERS, *DATABASES, *LANGUAGES, *SPREADSHEETS, *CONTAINERS, *TRAPS]
